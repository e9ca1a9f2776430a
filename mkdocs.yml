site_name: spikeloop
site_description: Real-time decoding for intracortical brain-computer interfaces
site_dir: build/site
use_directory_urls: false # so that the pages also open from a disk
exclude_docs: /tools/
not_in_nav: /source/
hooks: [docs/tools/site_hooks.py]

theme:
  name: readthedocs
  highlightjs: false # it would come from the internet, which a rig may lack
extra_css: [site.css]

markdown_extensions:
  - codehilite: { noclasses: true, guess_lang: false }
  - toc: { permalink: true }

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

nav:
  - Home: index.md
  - Results: results.md
  - Tutorials:
      - tutorials/demo.md
      - tutorials/python.md
      - tutorials/first-day.md
      - tutorials/second-day.md
  - "How to set up":
      - guides/installing.md
      - guides/cerebus.md
      - guides/lsl.md
      - guides/voltage.md
      - guides/task.md
      - guides/gateway.md
      - guides/synchronisation.md
  - "How to run a session":
      - guides/operating.md
      - guides/console.md
      - guides/calibrating.md
      - guides/adaptation.md
      - guides/troubleshooting.md
      - guides/study.md
  - "How to give the subject more":
      - guides/display.md
      - guides/click.md
      - guides/pointer.md
      - guides/cycling.md
  - "How to make models":
      - guides/choosing.md
      - guides/fitting.md
      - guides/many-days.md
      - guides/simulating.md
  - "How to work with data":
      - guides/importing.md
      - guides/python.md
      - guides/replay.md
      - guides/falcon.md
  - "How to extend it":
      - guides/networks.md
      - guides/extending.md
  - "Reference: names":
      - reference/commands.md
      - reference/config.md
      - reference/python.md
      - reference/client.md
      - reference/glossary.md
  - "Reference: formats":
      - reference/protocol.md
      - reference/files.md
      - reference/importing.md
  - "Reference: methods":
      - reference/decoders.md
      - reference/recurrent.md
      - reference/cycling.md
      - reference/adaptation.md
      - reference/tasks.md
      - reference/simulator.md
  - "Reference: workings":
      - reference/faults.md
      - reference/sources.md
      - reference/architecture.md
