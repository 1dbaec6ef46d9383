site_name: jaxpatankar
site_description: Time integrators for JAX that never go negative and never lose mass.
theme:
  name: material
  font: false
  features: [content.code.copy]
markdown_extensions:
  - tables
  - pymdownx.highlight
  - pymdownx.superfences
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            show_root_heading: true
            show_source: false
            show_bases: false
            heading_level: 3
            # The fields of an Equinox module are its parameters.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
validation:
  anchors: warn
  omitted_files: warn
nav:
  - Overview: index.md
  - Solving a plain dy/dt: odes.md
  - Stating a model: models.md
  - Reactions: reactions.md
  - Model files: model-files.md
  - Large systems: large-systems.md
  - Solving, batches and gradients: solving.md
  - Events and switches: events.md
  - Finding what is wrong: troubleshooting.md
  - Choosing a scheme: schemes.md
  - Stiff chemistry: stiff.md
  - The order theory: theory.md
  - Designing schemes: design.md
  - Performance: performance.md
  - Compiled code on disk: cache.md
  - Limits: limits.md
  - Coming from other solvers: migrating.md
  - Architecture: architecture.md
  - API reference: api.md
