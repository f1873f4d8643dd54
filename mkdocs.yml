site_name: laminoscan
strict: true
use_directory_urls: false  # so that the pages open from a folder too
hooks: [docs/scripts/site_pages.py]
exclude_docs: scripts/
watch: [README.md]
extra_css: [site.css]

theme:
  name: readthedocs
  highlightjs: false  # it would be fetched from the network
  navigation_depth: 2

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Overview: index.md
  - Guides by part: [tutorial.md, plates.md, welds.md, composites.md, boards.md]
  - Guides by job: [operator.md, qa.md, calibration.md, qualification.md, production.md, large-parts.md, python.md]
  - Methods: [methods.md, thesis.md]
  - Reference: [commands.md, Recipe reference: recipe-reference.md, verdict.md, results.md, scans.md, geometries.md, scanner-files.md, simulation.md, gpu.md, glossary.md]
  - Evidence: [limits.md, accuracy.md, speed.md]
  - Development: [architecture.md, extending.md]
