/* Flags by which threads take turns at shared rows. */
#ifndef PYSCF_EXT_FCI_TURNS_H
#define PYSCF_EXT_FCI_TURNS_H

#include <sched.h>
#include <stdint.h>

static inline int64_t take_ticket(int64_t *next)
{
    return __atomic_fetch_add(next, 1, __ATOMIC_RELAXED);
}

static inline void raise_flag(int32_t *flag) { __atomic_store_n(flag, 1, __ATOMIC_RELEASE); }

static inline void wait_for_flag(const int32_t *flag)
{
    while (!__atomic_load_n(flag, __ATOMIC_ACQUIRE))
        sched_yield();
}

#endif
