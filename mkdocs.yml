site_name: jax-dqp
site_description: Differentiable quadratic programming for JAX
strict: true
use_directory_urls: false  # The built pages then work from disk too.
validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, toc.integrate, content.code.copy]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.highlight
  - pymdownx.superfences
  - pymdownx.snippets: {check_paths: true}

plugins:
  - search
  - mkdocs-jupyter:
      include: ["*.ipynb"]
      include_source: true
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            separate_signature: true
            members_order: source
            filters: ["!^_", "^__call__$"]
            docstring_section_style: list
            docstring_options: {warn_missing_types: false, returns_multiple_items: false}

nav:
  - Home: index.md
  - Guide:
      - guide/first-layer.md
      - guide/sparse.md
      - guide/training.md
      - guide/failures.md
      - Notebooks:
          - notebooks/quick_start.ipynb
          - notebooks/sudoku.ipynb
          - notebooks/safety_filter.ipynb
          - notebooks/learning_mpc.ipynb
          - notebooks/nonlinear_mpc.ipynb
          - notebooks/meta_learning.ipynb
          - notebooks/injective_mapping.ipynb
          - notebooks/choosing_a_solver.ipynb
      - guide/examples.md
  - Reference:
      - api.md
  - Details:
      - functions.md
      - cvxpy.md
      - relaxations.md
      - transformations.md
      - solvers.md
      - paths.md
      - device.md
      - failures.md
      - limits.md
      - process.md
      - performance.md
      - migration.md
      - architecture.md
