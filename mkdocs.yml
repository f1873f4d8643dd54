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
  - Guides: [tutorial.md, operator.md, qa.md, python.md]
  - Input: [scans.md, geometries.md, scanner-files.md, calibration.md, system-checks.md, simulation.md]
  - Methods: [methods.md, priors.md, faces.md, inspection.md, solder-joints.md, boards.md, reference-mode.md, verdict.md, qualification.md]
  - Production: [revisions.md, batches.md, watch.md, audit.md, positions.md, large-parts.md, many-machines.md, gpu.md]
  - Reference: [commands.md, Recipe reference: recipe-reference.md, results.md, exports.md]
  - Evidence: [limits.md, accuracy.md, speed.md, thesis.md]
  - Development: [architecture.md, extending.md]
