site_name: fermiq
site_description: Monte Carlo sampling of fermionic Q-functions, in JAX
use_directory_urls: false
hooks: [scripts/site_hooks.py]
theme: {name: material, font: false, features: [content.code.copy]}
plugins: [search]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences
validation: {omitted_files: warn, unrecognized_links: warn, anchors: warn}
nav:
  - index.md
  - tutorial.md
  - experiments.md
  - molecules.md
  - dynamics.md
  - library.md
  - Reference: [config.md, results.md, conventions.md, clusters.md, upgrading.md]
  - API:
      - api.md
      - api/spaces.md
      - api/coordinates.md
      - api/states.md
      - api/hamiltonians.md
      - api/correlations.md
      - api/integrals.md
      - api/records.md
      - api/fitting.md
      - api/runs.md
      - api/interop.md
      - api/extending.md
  - Background: [methods.md, paper.md, performance.md]
  - contributing.md
