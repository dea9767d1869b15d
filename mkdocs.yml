site_name: busgym
site_description: The Gymnasium environment for bus holding control
theme:
  name: readthedocs
  highlightjs: false
strict: true
validation:
  omitted_files: warn
  anchors: warn
nav:
  - Quick start: index.md
  - The environment: environment.md
  - Other libraries: libraries.md
  - The model: model.md
  - Whole routes: routes.md
  - Measures: measures.md
  - The rules: rules.md
  - Evaluating policies: evaluating.md
  - Sweeps and long runs: sweeps.md
  - The benchmark: benchmark.md
  - Training: training.md
  - Results: results.md
  - Speed: speed.md
  - The paper: paper.md
  - Your own corridor: scenario.md
  - Importing a GTFS feed: importing.md
  - Planning: planning.md
  - Pictures and reports: pictures.md
  - Glossary: glossary.md
  - API: api.md
  - Architecture: architecture.md
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            merge_init_into_class: true
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
