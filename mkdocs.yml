site_name: twinopt
site_description: Finds the best settings of a slow, noisy simulation.
site_dir: build/site
use_directory_urls: false
theme:
  name: readthedocs
  # It would be fetched from another site.
  highlightjs: false
extra_css: [tables.css]
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
nav:
  - index.md
  - install.md
  - tutorial.md
  - concepts.md
  - Guides:
      - guides/cheapest.md
      - guides/trade-offs.md
      - guides/options.md
      - guides/what-if.md
      - guides/uncertain.md
      - guides/risk.md
      - guides/sequence.md
      - guides/roster.md
      - guides/short-runs.md
      - guides/calibration.md
      - guides/sweeps.md
      - guides/metamodels.md
  - Connecting a model:
      - models/python.md
      - models/programs.md
      - models/fmu.md
      - models/simulators.md
  - Running studies:
      - running/clusters.md
      - running/cache.md
      - running/messages.md
  - Reference:
      - reference/study.md
      - reference/expressions.md
      - reference/commands.md
      - reference/python.md
      - reference/results.md
      - reference/methods.md
      - reference/files.md
      - reference/models.md
  - How it works:
      - how-it-works/search.md
      - how-it-works/statistics.md
      - how-it-works/architecture.md
      - how-it-works/formats.md
      - how-it-works/literature.md
  - benchmarks.md
