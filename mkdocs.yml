site_name: mfrare
theme:
  name: readthedocs
  highlightjs: false
use_directory_urls: false
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Getting started:
      - Install: index.md
      - tutorial.md
      - simulators.md
      - hierarchies.md
      - diagnostics.md
      - questions.md
  - Going further:
      - inputs.md
      - reduced-models.md
      - outputs.md
      - long-runs.md
      - command-line.md
      - choosing.md
      - studies.md
      - plugins.md
      - terms.md
      - upgrading.md
  - Gallery:
      - gallery/index.md
      - gallery/random-field.md
      - gallery/mesh-limit.md
      - gallery/pymor.md
      - gallery/sea-state.md
  - Evidence and methods:
      - benchmarks.md
      - estimate.md
      - methods.md
      - papers/mfce.md
      - papers/lais.md
      - papers/ldt.md
      - papers/rein.md
      - problems.md
  - Reference:
      - api.md
      - architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            filters: ["!^_"]
