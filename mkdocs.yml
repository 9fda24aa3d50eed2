site_name: mecfl
strict: true
use_directory_urls: false
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false  # it would load a script from another host
extra_css: [wide.css]
nav:
  - Home: index.md
  - tutorial.md
  - Guides:
      - flower.md
      - compare.md
      - data.md
      - logs.md
      - deployment.md
      - bench.md
      - owners.md
      - privacy.md
      - machines.md
      - hardware.md
      - extending.md
      - python.md
  - Reference:
      - reference/commands.md
      - reference/settings.md
      - reference/python.md
      - reference/records.md
      - reference/catalogue.md
      - settings.md
      - reading.md
      - methods.md
      - model.md
      - runs.md
      - failures.md
      - architecture.md
  - Results:
      - results.md
      - reproduction.md
