format: jb-book
root: index
parts:
  - caption: "I. From the sources: estimation"
    numbered: 1
    chapters:
      - file: notebooks/01-activated-sludge
      - file: notebooks/02-observability
      - file: notebooks/03-kalman
      - file: notebooks/04-luenberger
      - file: notebooks/05-h-infinity
      - file: notebooks/06-sliding-mode
      - file: notebooks/07-joint-estimation
      - file: notebooks/08-takagi-sugeno
  - caption: "II. From the sources: control"
    numbered: 1
    chapters:
      - file: notebooks/09-akar-control
      - file: notebooks/10-akar-monitor
      - file: notebooks/11-fractional-pid
  - caption: "III. From the sources: identification"
    numbered: 1
    chapters:
      - file: notebooks/12-steady-state-models
      - file: notebooks/13-dynamic-models
  - caption: "IV. Beyond the sources: plant data and a benchmark"
    numbered: 1
    chapters:
      - file: notebooks/14-your-own-plant
      - file: notebooks/15-bsm1
  - caption: "V. Beyond the sources: more observers, and tests"
    numbered: 1
    chapters:
      - file: notebooks/16-unscented-ensemble
      - file: notebooks/17-asymptotic
      - file: notebooks/18-which-observer
      - file: notebooks/19-real-plants
  - caption: "VI. Beyond the sources: closing the loop"
    numbered: 1
    chapters:
      - file: notebooks/20-control-from-an-estimate
      - file: notebooks/21-aeration-control
      - file: notebooks/22-optimising-over-a-horizon
  - caption: Evidence
    chapters:
      - file: claims
      - file: outside-checks
      - file: speed
  - caption: Guides
    chapters:
      - file: guide/start
      - file: guide/models
      - file: guide/soft-sensor
      - file: guide/files
      - file: guide/fitting
      - file: guide/control
      - file: guide/extending
  - caption: Reference
    chapters:
      - file: reference/glossary
      - file: reference/notation
      - file: reference/sources
      - file: reference/api
        sections:
          - file: reference/api/plain
          - file: reference/api/core
          - file: reference/api/plants
          - file: reference/api/observers
          - file: reference/api/controllers
          - file: reference/api/identify
          - file: reference/api/softsensor
          - file: reference/api/tables
          - file: reference/api/bsm1
          - file: reference/api/plots
      - file: reference/commands
      - file: reference/soft-sensor-rules
      - file: reference/bibliography
