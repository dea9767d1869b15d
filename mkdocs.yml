site_name: busgym
site_description: The Gymnasium environment for bus holding control
theme:
  name: readthedocs
  highlightjs: false
extra_css: [tables.css]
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
      - Rewards: rewards.md
      - An agent for each bus: multiagent.md
      - Other libraries: libraries.md
      - Evaluating policies: evaluating.md
      - Training: training.md
      - What learns here: learning.md
      - The benchmark: benchmark.md
  - For analysts:
      - The path: analysts.md
      - Importing a GTFS feed: importing.md
      - Importing vehicle positions: positions.md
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
      - The street and the levers: street.md
      - Scenario files: scenario.md
      - The rules: rules.md
      - Measures: measures.md
      - Observations and the view: observations.md
      - API: api.md
      - Architecture: architecture.md
