"""Build the Cython kernels.

Every ``.pyx`` under ``pyscf_ext`` becomes an extension. One that holds the line
``# dispatch: isa`` is compiled once per instruction set, as ``_name_baseline``, ``_name_avx2`` and
``_name_avx512``; ``pyscf_ext._native.load_kernel`` chooses among them at run time. A wheel holds
all of them. An editable install holds the best that this processor runs, and a baseline with little
optimisation, so that it still works elsewhere.

Environment variables:

PYSCF_EXT_BUILD_ONLY    build only the kernels whose path holds one of these comma-separated words
PYSCF_EXT_BUILD_ISA     build only these comma-separated instruction sets; "native" builds as an
                        editable install does
PYSCF_EXT_BUILD_OPENMP  0 builds without OpenMP
PYSCF_EXT_BUILD_DEBUG   "bounds" checks indices, "asan" adds AddressSanitizer, "wide" gives the AVX2
                        build AVX-512's vector width, to test that width on a processor without it
"""

import multiprocessing
import os
import re
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

from Cython.Build import cythonize
from setuptools import Extension, setup
from setuptools.command.build_ext import build_ext
from setuptools.errors import CompileError, LinkError

NATIVE = "pyscf_ext/_native"
SHARED_UTILITIES = "pyscf_ext._native._cyutility"
JOBS = min(os.cpu_count() or 1, 8)
COLD = """#if defined(__GNUC__) && !defined(__clang__)
#define COLD_CODE __attribute__((optimize("Og", "wrapv")))
#else
#define COLD_CODE
#endif
"""
# Apple's compiler has no OpenMP runtime; Homebrew and conda keep one here.
LIBOMP = ["/opt/homebrew/opt/libomp", "/usr/local/opt/libomp", os.environ.get("CONDA_PREFIX")]


def option(name: str) -> list[str]:
    return [word for word in os.environ.get(f"PYSCF_EXT_BUILD_{name}", "").split(",") if word]


DEBUG = option("DEBUG")
GENERATED = Path("build", "-".join(["cython", *DEBUG]))


def instruction_sets() -> dict[str, list[str]]:
    """Compiler flags for each instruction set; `_native/cpu.h` tests for the same features."""
    sets: dict[str, list[str]] = {"baseline": []}
    if sysconfig.get_platform().endswith(("x86_64", "amd64")):
        avx2 = ["-mavx2", "-mfma", "-mbmi", "-mbmi2", "-mpopcnt"]
        sets["avx2"] = avx2 + (["-DVECTOR_BYTES=64", "-Wno-psabi"] if "wide" in DEBUG else [])
        sets["avx512"] = avx2 + [f"-mavx512{part}" for part in ("f", "dq", "vl", "bw")]
    if unknown := set(option("ISA")) - {*sets, "native"}:
        sys.exit(f"PYSCF_EXT_BUILD_ISA names {sorted(unknown)}. Use native, or any of {[*sets]}.")
    return sets


def headers(source: Path, folders: list[Path]) -> set[Path]:
    """The headers of ours that `source` includes, directly or through others and `.pxd` files."""
    seen: set[Path] = set()
    waiting = [source]
    while waiting:
        path = waiting.pop()
        text = path.read_text("utf-8")
        names = re.findall(r'(?:include|extern from) "(.+?)"', text)
        names += [f"{m.replace('.', '/')}.pxd" for m in re.findall(r"from (\w\S*) cimport", text)]
        for name in names:
            places = [Path(os.path.normpath(f / name)) for f in (path.parent, *folders, Path())]
            if (found := next(filter(Path.is_file, places), None)) and found not in seen:
                seen.add(found)
                waiting.append(found)
    return {path for path in seen if path.suffix == ".h"}


def mark_cold_code(generated: Path) -> None:
    """Have GCC optimise Cython's argument parsing and Python helpers less: half of its time."""
    text = generated.read_text("utf-8")
    if COLD not in text:
        kernels, marker, helpers = text.partition("/* #### Code section: module_exttypes")
        kernels = re.sub(r"^static PyObject \*__pyx_pw_", r"COLD_CODE \g<0>", kernels, flags=re.M)
        # Inline helpers without a Python object are arithmetic, which the kernels may call.
        definition = r"^static (?:(?!CYTHON_INLINE)|(?=.*PyObject))[^=;\n]*\) *\{$"
        helpers = re.sub(definition, r"COLD_CODE \g<0>", helpers, flags=re.M)
        signature, _, kernels = kernels.partition("\n")  # Cython knows its files by the first line
        generated.write_text(f"{signature}\n{COLD}{kernels}{marker}{helpers}", "utf-8")


def variants(module: Extension) -> list[Extension]:
    """The same generated C under one name for each instruction set."""
    stem = module.name.rpartition(".")[2]
    generated = Path(module.sources[0])
    result = []
    for isa, flags in instruction_sets().items():
        # A source file of its own gives each variant an object file of its own.
        source = generated.with_name(f"{stem}_{isa}.c")
        text = f'#define PyInit_{stem} PyInit_{stem}_{isa}\n#include "{generated.name}"\n'
        if not source.exists() or source.read_text() != text:
            source.write_text(text)
        result.append(
            Extension(
                f"{module.name}_{isa}",
                [str(source)],
                include_dirs=module.include_dirs,
                depends=[*module.depends, str(generated)],
                extra_compile_args=list(flags),
            )
        )
    return result


def extensions() -> list[Extension]:
    only = option("ONLY")
    modules, dispatched = [], set()
    for path in sorted(Path("pyscf_ext").rglob("*.pyx")):
        if only and not any(word in path.as_posix() for word in only):
            continue
        name = ".".join(path.with_suffix("").parts)
        included = sorted(map(str, headers(path, [path.parent, Path(NATIVE)])))
        folders = dict.fromkeys([str(path.parent), NATIVE, *map(os.path.dirname, included)])
        modules.append(Extension(name, [str(path)], include_dirs=[*folders], depends=included))
        if "# dispatch: isa" in path.read_text(encoding="utf-8").splitlines():
            dispatched.add(name)
    if not only or "_native" in only:
        # Memoryview support is most of a small kernel's C: compile it once for all of them.
        modules.append(Extension(SHARED_UTILITIES, [f"{NATIVE}/_cyutility.c"]))
    checked = "bounds" in DEBUG
    modules = cythonize(
        modules,
        build_dir=str(GENERATED),
        # A worker that is not forked would run this file again.
        nthreads=JOBS if multiprocessing.get_start_method() == "fork" else 0,
        shared_utility_qualified_name=SHARED_UTILITIES,
        compiler_directives={
            "language_level": 3,
            "boundscheck": checked,
            "initializedcheck": checked,
            "wraparound": False,
            "cdivision": True,
            "auto_pickle": False,
            "binding": False,
        },
    )
    for module in modules:
        mark_cold_code(Path(module.sources[0]))
    return [v for m in modules for v in (variants(m) if m.name in dispatched else [m])]


class BuildKernels(build_ext):
    """Chooses the instruction sets, and adds optimisation flags, and OpenMP if there is one."""

    def finalize_options(self) -> None:
        super().finalize_options()
        self.parallel = self.parallel or JOBS

    def run(self) -> None:
        in_place = self.editable_mode or self.inplace
        self.native = "native" in (option("ISA") or ["native"] * in_place)
        # Each kind of build keeps its objects: a second one compiles only what has changed, and
        # nothing built with other flags passes for up to date.
        kind = [sysconfig.get_config_var("SOABI"), *option("ISA"), *DEBUG, *option("OPENMP")]
        if in_place:
            self.build_temp = self.build_lib = str(Path("build", "-".join(kind)))
        else:
            self.force = True
        super().run()
        if in_place and not option("ONLY"):
            built = {Path(self.get_ext_filename(module.name)) for module in self.extensions}
            suffix = sysconfig.get_config_var("EXT_SUFFIX")
            for stale in set(Path("pyscf_ext").rglob(f"*{suffix}")) - built:
                stale.unlink()

    def program(self, folder: str, code: str, cflags: list[str], ldflags: list[str]) -> Path | None:
        """A small program, or None if it does not compile and link with these flags."""
        source = Path(folder, "probe.c")
        source.write_text(code)
        try:
            objects = self.compiler.compile([str(source)], folder, extra_postargs=cflags)
            self.compiler.link_executable(objects, "probe", folder, extra_postargs=ldflags)
        except (CompileError, LinkError):
            return None
        return Path(folder, "probe")

    def openmp_flags(self, folder: str) -> tuple[list[str], list[str]]:
        candidates = [(["-fopenmp"], ["-fopenmp"]), (["-Xpreprocessor", "-fopenmp"], ["-lomp"])]
        for prefix in filter(None, LIBOMP):
            link = [f"-L{prefix}/lib", f"-Wl,-rpath,{prefix}/lib", "-lomp"]
            candidates.append((["-Xpreprocessor", "-fopenmp", f"-I{prefix}/include"], link))
        code = "#include <omp.h>\nint main(void) {return !omp_get_max_threads();}\n"
        for flags in candidates if option("OPENMP") != ["0"] else []:
            if self.program(folder, code, *flags):
                return flags
        print("WARNING: building pyscf_ext without OpenMP: kernels use one thread", file=sys.stderr)
        return [], []

    def optimisation(self, folder: str) -> dict[str, list[str]]:
        """The instruction sets to build, each with the flags that differ from the usual ones."""
        names = list(instruction_sets())
        if not self.native:
            return {name: [] for name in option("ISA") or names}
        code = '#include "cpu.h"\nint main(void) {return detect_isa_level();}\n'
        level = subprocess.call([self.program(folder, code, [f"-I{NATIVE}"], [])])
        return {"baseline": ["-Og", "-DFALLBACK_BUILD=1"], names[level]: []}

    def build_extensions(self) -> None:
        with tempfile.TemporaryDirectory() as folder:
            compile_flags, link_flags = self.openmp_flags(folder)
            levels = self.optimisation(folder)
        compile_flags += ["-O3", "-g0", "-fno-math-errno", "-ffp-contract=fast", "-fopenmp-simd"]
        if "asan" in DEBUG:
            compile_flags += ["-O1", "-g1", "-fsanitize=address", "-fno-omit-frame-pointer"]
            link_flags += ["-fsanitize=address"]
        chosen = []
        for module in self.extensions:
            isa = module.name.rpartition("_")[2]
            if isa in levels or isa not in instruction_sets():
                level = ["-O1"] if module.name == SHARED_UTILITIES else levels.get(isa, [])
                module.extra_compile_args = compile_flags + module.extra_compile_args + level
                module.extra_link_args = [*link_flags, "-lm"]
                chosen.append(module)
        self.extensions = chosen
        super().build_extensions()


setup(ext_modules=extensions(), cmdclass={"build_ext": BuildKernels})
