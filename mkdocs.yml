site_name: phasecycle
site_description: Phase-regularised MRI reconstruction. Research software, not a medical device.
site_dir: build/site
use_directory_urls: false  # so that it opens from a disk
strict: true
theme: {name: readthedocs, highlightjs: false}
hooks: [docs/front_page.py]
exclude_docs: "*.py\n__pycache__/"
validation: {omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn}
markdown_extensions:
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            preload_modules: [recon, gadgets]
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            heading_level: 3
            members_order: source
            filters: ["!^_"]
nav:
  - index.md
  - Using it: [your-file.md, raw-data.md, trajectories.md, acceleration.md, images.md, report.md, study.md, uncertainty.md, checks.md, settings.md, limits.md]
  - At the scanner: [scanner.md, online.md, failures.md, gpu.md, cluster.md]
  - Methods: [method.md, water-fat.md, flow.md, field-map.md, performance.md]
  - Python: [python.md, examples.md, applications.md, api.md]
  - The project: [architecture.md, data-step.md, contributing.md, licences.md, CHANGELOG.md]
