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
  - Start:
      - Quick start: index.md
      - Glossary: glossary.md
  - For researchers:
      - The path: researchers.md
      - The environment: environment.md
      - Other libraries: libraries.md
      - Evaluating policies: evaluating.md
      - Training: training.md
      - What learns here: learning.md
      - The benchmark: benchmark.md
  - For analysts:
      - The path: analysts.md
      - Importing a GTFS feed: importing.md
      - Importing stop events: events.md
      - Planning and tuning: planning.md
      - Sweeps: sweeps.md
      - Pictures: pictures.md
  - Evidence:
      - Results: results.md
      - The paper: paper.md
      - Speed: speed.md
  - Reference:
      - The model: model.md
      - Whole routes: routes.md
      - Scenario files: scenario.md
      - The rules: rules.md
      - Measures: measures.md
      - Observations and the view: observations.md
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
