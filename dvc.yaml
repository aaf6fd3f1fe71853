# `cellcache init` writes this file, and upgrades it. Stages that you add are kept.
vars:
  # The last part of PATH finds cellcache even if its environment is not active.
  - stage: 'PATH="$PATH":"$DVC_ROOT"/.venv/bin cellcache stage'

stages:
  check:
    desc: >-
      Refuse bad parameters. List in work/code the modules that each stage imports, with their
      hashes, and link in work/sources the files that are read, so that DVC watches just those.
    cmd: ${stage} check
    deps: [params.yaml, data, core, datasets, models, placement, evaluation, pipeline]
    outs:
      - work/code: {persist: true}
      - work/sources: {cache: false, persist: true}

  assign:
    desc: Note the hash of each strategy's own forecast, so that no other one reruns it.
    cmd: ${stage} assign
    deps: [work/code/forecasters.json, work/forecasts]
    outs:
      - work/assigned

  ingest:
    cmd: ${stage} ingest
    deps: ["work/code/ingest", work/sources]
    params: [source, seed, quick_look, reading, catalog, expiry, split, update, network.cells, network.macros, network.assign, network.mapping, network.tiers]
    outs:
      - work/trace
    metrics:
      - work/metrics/ingest.json

  train:
    cmd: ${stage} train
    deps: ["work/code/train", work/trace]
    params: [seed, rating]
    outs:
      - work/trained
    metrics:
      - work/metrics/train.json
    plots:
      - work/plots/train.csv: {x: step, title: Training of the rating model}

  forecast:
    # A forecaster that no strategy uses does no work.
    foreach:
      boosted: work/trained
      decayed: work/trace/trace.json
      global-counts: work/trace/trace.json
      learned: work/trained
      preference: work/trained
      recent-preference: work/trained
    do:
      cmd: ${stage} forecast '${key}'
      deps: ["work/code/forecast@${key}", work/trace, "${item}"]
      params: [seed, forecast]
      outs:
        - work/forecasts/${key}
      metrics:
        - work/metrics/forecast@${key}.json

  simulate:
    foreach: ${strategies}
    do:
      cmd: ${stage} simulate '${item}'
      deps: ["work/code/simulate@${item}", work/trace, "work/assigned/${item}"]
      params: [seed, objective, fill, audit, coded, probabilistic, comp, d2d, options, network.cell_cache, network.macro_cache, network.cooperate, network.links, network.delay]
      outs:
        - work/outcomes/${item}
      metrics:
        - work/metrics/simulate@${item}.json
      plots:
        - work/plots/simulate@${item}.csv: {x: step, y: slot_hit_ratio, x_label: slot, y_label: hit ratio}

  bounds:
    cmd: ${stage} bounds
    deps: ["work/code/bounds", work/trace]
    params: [seed, objective, fill, audit, coded, probabilistic, comp, d2d, options, network.cell_cache, network.macro_cache, network.cooperate, network.links, network.delay]
    outs:
      - work/bounds

  report:
    cmd: ${stage} report
    deps: [work/code/report, work/trace, work/trained, work/forecasts, work/outcomes, work/bounds]
    params:
      - params.yaml:
    outs:
      # It persists, so that a failure leaves the last results whole.
      - results: {persist: true}
    metrics:
      - work/metrics/headline.json

  update:
    desc: Fold the files of incoming/ into live/, a copy of results/, in time order.
    cmd: ${stage} update
    deps: [work/code/update, results/run.json, incoming]
    outs:
      # It is not cached, so that no checkout or experiment takes it back in time.
      - live: {cache: false, persist: true}

plots:
  - results/plots
