site_name: diffrax-skrock
site_description: Explicit stabilized solvers for stiff SDEs, as a plugin for Diffrax.
theme:
  name: material
  font: false
nav:
  - Overview: index.md
  - The first day: first-day.md
  - When the answer looks wrong: troubleshooting.md
  - Noise in the stiff modes: balanced.md
  - Which solver and step: calibration.md
  - Jobs:
      - Fitting parameters: fitting.md
      - Training a neural SDE: training.md
      - Particle filters: filtering.md
      - Expectations: expectations.md
      - Sampling: sampling.md
  - Reference:
      - The solvers: solvers.md
      - Stage control and failures: stages.md
      - With the rest of Diffrax: diffrax.md
      - Gradients: gradients.md
      - Performance: performance.md
      - Errors in the paper: paper.md
      - Architecture: architecture.md
      - API: api.md
validation:
  anchors: warn
markdown_extensions:
  - pymdownx.superfences
  - toc:
      permalink: true
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            members: false
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_source: false
