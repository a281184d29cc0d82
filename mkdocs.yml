site_name: pyscf_ext
site_dir: build/site
use_directory_urls: false
hooks: [docs/site.py]  # adds the pages beside docs/, the gallery and the reference
theme:
  name: material
  font: false
  features: [navigation.tabs, content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.superfences
  - toc:
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } }
validation:
  anchors: warn
  omitted_files: warn
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            merge_init_into_class: true
            separate_signature: false
            docstring_options: { warnings: false }
nav:
  - Start:
      - README.md
      - docs/tutorial.md
      - docs/dftbplus.md
      - docs/benchmarks.md
      - CHANGELOG.md
  - CI:
      - docs/fci.md
      - docs/fci-mpi.md
      - docs/nevpt2.md
      - docs/mrci.md
      - docs/davidson.md
  - DFTB and NDDO:
      - docs/semiempirical.md
      - docs/dftb.md
      - docs/nddo.md
      - docs/scf.md
      - docs/surroundings.md
      - docs/crystals.md
      - docs/sparse.md
      - docs/local-orbitals.md
      - docs/coulomb.md
      - docs/mpi.md
  - Excited states:
      - docs/td-dftb.md
      - docs/spectra.md
      - docs/overlap.md
      - docs/dynamics.md
      - docs/ensembles.md
      - docs/sharc.md
      - docs/qclab.md
  - Extending:
      - docs/terms.md
      - docs/states.md
      - docs/surfaces.md
      - docs/architecture.md
      - docs/papers.md
      - CONTRIBUTING.md
