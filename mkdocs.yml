site_name: magg
site_description: Regional values and rasters in, a pixel map with intervals out.
strict: true
use_directory_urls: false  # so that the built site opens from a disk too
hooks: [docs/hooks.py]
exclude_docs: "*.py\n__pycache__"
validation: { omitted_files: warn, absolute_links: warn, unrecognized_links: warn, anchors: warn }

theme:
  name: material
  font: false
  palette: { primary: indigo }
  features: [navigation.sections, navigation.footer, content.code.copy]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: { returns_multiple_items: false, returns_named_value: false }
            filters: ["!^_"]
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false

nav:
  - Home: index.md
  - first-map.md
  - Notebooks:
      - notebooks.md
      - notebooks/1_a_first_map.md
      - notebooks/2_multiresolution.md
      - notebooks/3_max_and_smooth.md
      - notebooks/4_several_targets.md
      - notebooks/5_varying_coefficients.md
      - notebooks/6_your_own_kernel.md
      - notebooks/7_zones_to_zones.md
      - notebooks/8_why_a_map_can_mislead.md
      - notebooks/9_parts_of_a_whole.md
  - How to:
      - how-to/own-data.md
      - how-to/read-results.md
      - how-to/check-a-map.md
      - how-to/zones.md
      - how-to/downscale.md
      - how-to/surveys.md
      - how-to/parts.md
      - how-to/targets-and-times.md
      - how-to/points.md
      - large-jobs.md
      - extending.md
  - Coming from:
      - coming-from/tobler.md
      - coming-from/disaggregation.md
      - coming-from/gpflow.md
  - Understanding:
      - concepts.md
      - intervals.md
      - models.md
      - limits.md
      - benchmarks.md
      - glossary.md
  - Reference:
      - command-line.md
      - inputs.md
      - Python:
          - api/reading.md
          - api/fitting.md
          - api/mapping.md
          - api/checking.md
          - api/models.md
          - api/kernels.md
          - api/plots.md
          - api/extending.md
      - format.md
      - architecture.md
