site_name: splitwire
site_description: Split inference on PyTorch between a device and an edge server
site_dir: build/site
use_directory_urls: false # so that it also opens from disk
strict: true
hooks: [docs/site_hooks.py]
exclude_docs: "*.py"
plugins: [search]
validation:
  links: { not_found: warn, anchors: warn, absolute_links: warn, unrecognized_links: warn }
  nav: { omitted_files: warn, not_found: warn }
theme:
  name: material
  font: false # the site fetches nothing from elsewhere
  features: [navigation.sections, navigation.footer, content.code.copy]
markdown_extensions:
  - pymdownx.superfences
  - toc: { permalink: true, toc_depth: 3 }
nav:
  - Home: index.md
  - Guides:
      - guides/first-run.md
      - guides/should-i-split.md
      - guides/deploy.md
      - guides/own-model.md
      - guides/camera.md
      - guides/yolo.md
      - guides/paper.md
  - Reference:
      - ladders.md
      - models.md
      - answers.md
      - video.md
      - planning.md
      - links.md
      - report.md
      - deployment.md
      - deadlines.md
      - gateway.md
      - faults.md
      - troubleshooting.md
      - upgrading.md
      - formats.md
      - api.md
      - commands.md
      - python.md
  - Project:
      - benchmarks.md
      - architecture.md
