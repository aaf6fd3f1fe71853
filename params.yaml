# A MovieLens edition's name, or files, folders, archives, globs.
source: sample

# Seeds every random choice.
seed: 0

# What to compare: schemes, scheme:forecaster pairs and reactive policies.
strategies: [proactive, steered, preference, collaborative, hierarchical, mds-multicast, mds-multicast-cooperative, popular, preference:decayed, hierarchical:decayed, mds-whole, lru, lfu, random, s3fifo, gdsf-lcd, s3fifo-pooled, sieve-pooled, gdsf-pooled, perfect-lfu-pooled]

# The strategy that writes next/plan.csv; the first listed if it is not run.
deploy: proactive

# Cells, caches, links and delays.
network:
  # Small cells, unless users_per_cell, a column, sites or a mapping decide.
  cells: 3
  # Cells of this many users, drawn by the seed; the last has those left over.
  users_per_cell: null
  # Macro stations that share out the cells; or {name: [its cells], ...}.
  macros: 1
  # Users to cells: hash, column, site (IRCache), mapping, tiers; auto: the mapping, else a cell
  # column, else hash.
  assign: auto
  # A table of user or subnet, and cell.
  mapping: null
  # For assign: tiers, which gives the macro station users too.
  tiers:
    # The path loss exponent.
    path_loss: 3.7
    # The macro station's power.
    macro_power_dbm: 40.0
    # A small cell's power.
    cell_power_dbm: 30.0
    # The SINR that the macro station's users need.
    macro_threshold_db: 0.0
    # The SINR that a small cell's users need.
    cell_threshold_db: 0.0
  # A share of the catalogue's bytes, or 30GB; or a list or map, one per cell.
  cell_cache: 1%
  # The macro station's cache, likewise.
  macro_cache: 2%
  # Whether a cell may fetch from another cell.
  cooperate: true
  # Limits on traffic between caches.
  links:
    # Mbit/s from the macro cache to a cell; null: no limit.
    macro_mbps: null
    # Mbit/s from one cell to another; null: no limit.
    cell_mbps: null
  # How long each hop takes.
  delay:
    # What a request to the origin takes on top.
    origin: 20s
    # Measured Mbit/s from a station to a user; null: by the radio model.
    access_mbps: null
    # Measured Mbit/s between macro station and cell; null: by the radio model.
    hop_mbps: null
    # Channel bandwidth.
    bandwidth_mhz: 10000.0
    # The macro station's power.
    macro_power_dbm: 43.0
    # A small cell's power.
    cell_power_dbm: 23.0
    # Noise power.
    noise_dbm: -114.0
    # The macro station's coverage.
    macro_radius_m: 1000.0
    # A small cell's coverage.
    cell_radius_m: 150.0
    # Gain falls with this power.
    path_loss_exponent: 3.7
    # Standard deviation of slow fading.
    shadowing_db: 8.0

# What the plans minimise: delay, or bytes from the origin.
objective: delay

# What storing ahead of demand costs.
fill:
  # Filling an item from the origin, against missing it once: 0 is free.
  price: 1.0
  # Filling an item from another cache, against serving it from there once.
  cache_price: 0.01
  # The most that `proactive` fills from the origin per slot; null: no limit.
  budget: null

# The real caches.
stock:
  # How your caches evict: lru, or Squid's lfuda or gdsf.
  policy: lru
  # Whether they let `warm` purge items.
  purge: true
  # nginx, squid or varnish; null: the one whose results the log has.
  software: null
  # Whether they ask if a stale copy is still good; null: as the server or its log does.
  revalidate: null
  # nginx's `slice`, such as 1MiB; null: none.
  slice: null

# How often caches are planned.
update:
  # 1d, 10min, '50 requests'; auto: the longest of 1d, 1h, 10min, 1min that gives 24 test slots.
  every: auto
  # When a day's first slot starts: '03:00 Europe/Berlin', or 03:00 in reading.timezone; null: 00:00
  # UTC.
  starts_at: null
  # Rows this much older than a run's updates join them; older are dropped.
  late: 1d
  # An update drops requests older than this, such as 90d; null: none.
  keep: null

# Under 100%, an estimate from this share of the items, drawn by hash.
quick_look: 100%

# How files are read.
reading:
  # Such as squid, combined, w3c, jsonl or table; auto: by content.
  format: auto
  # Your own format string, from Squid, nginx, Apache or Varnish.
  logformat: null
  # A table's columns by name or number (from 1), or none; null: the usual names.
  columns:
    # When the request was made.
    time: null
    # Who asked.
    user: null
    # What was asked for.
    item: null
    # A number on any scale.
    rating: null
    # Bytes, or a size with its unit.
    size: null
    # Where the user was.
    cell: null
    # The HTTP status of the answer.
    status: null
    # The HTTP method.
    method: null
    # What to put before a bare path.
    host: null
  # auto: what the file marks, else UTF-8, else Windows-1252.
  encoding: auto
  # How to read 03/04/2024: dmy, mdy, ymd; auto stops if it cannot tell.
  date_order: auto
  # Of times given as numbers: s, ms, us, ns, excel; auto: by magnitude.
  time_unit: auto
  # Of dates that name none, in files and in split.
  timezone: UTC
  # The decimal mark: point, comma; auto stops if it cannot tell.
  decimal: auto
  # HTTP methods that count as requests; empty: all.
  methods: [GET]
  # HTTP statuses that count; empty: all.
  statuses: [200, 203, 206]
  # Query keys to strip from URLs first, such as [token, X-Amz-*]; or all.
  ignore_query: []
  # URLs that hold one of these are dropped as queries.
  skip_urls: ['?', cgi-bin]
  # Whether a client id holds within its file only; auto: for IRCache.
  clients_per_file: auto
  # env:NAME or file:PATH of a secret; user ids become keyed hashes.
  client_key: null
  # The share of a file's lines that may be malformed.
  max_malformed: 5%
  # The most that a file may unpack to; auto: 300 times its size, or 256MB.
  max_unpacked: auto
  # The most requests to read.
  max_requests: 2000000000

# What is known of the items.
catalog:
  # For items without a size; or a range, 0.5GB..4GB, drawn per item id.
  size: 1GB
  # A table of items with any of size, title, genres, release and lifetime.
  file: null

# How long items stay fresh.
expiry:
  # Whether items expire; auto: if the catalogue, these keys or the log say so.
  enabled: auto
  # Lifetimes by URL, such as {'/api/*': no-store, '*.css': 1d}; the first that fits holds.
  rules: {}
  # The lifetime of items of which nothing else tells; null: forever.
  default: null
  # How often items change, if nothing else tells; null: once in each lifetime.
  changes_every: null

# Training, validation and test.
split:
  # A share of the requests, or a date; moved up to a slot's start.
  validation_from: 55%
  # Likewise. Metrics cover the test phase.
  test_from: 70%

# The rating model
rating:
  # Implicit influence: printed (Wu et al.), normalised (never saturates), none
  influence: printed
  # Weight of the influence term (alpha)
  influence_weight: 0.8
  # Length of the latent vectors (D)
  factors: 20
  # Penalty on the vectors (lambda); lowered if that helps
  penalty: 14.0
  # Penalty on the biases
  bias_penalty: 3.0
  # Step size of Adam
  learning_rate: 0.05
  # Most passes over the ratings
  epochs: 100
  # Train on at most this many of the latest requests
  window: 1000000

# The forecasters
forecast:
  # Items forecast one by one (up to 20 times more in busy slots)
  candidates: 1000
  # Retrain each time the log has grown by this fraction
  retrain_growth: 0.1
  # preference: most users searched for similar ones
  similar_search: 1000
  # preference: with more users, score a random sample
  scored_users: 20000
  # learned: people followed in a slot; more in busy ones
  active_users: 32
  # learned: a forecast stands until this many requests came; null: 1 in slots of up to an hour,
  # else 40
  stride: null
  # learned: people's histories cover this many latest requests, up to twice
  history: 1000000
  # A forecaster for each macro cell; auto: with more than 100 cells
  per_macro_cell: auto
  # learned: what to leave out, of ratings, genres, own-history, sequence, active-users and
  # retraining; preference: of ratings and genres
  without: []
  # learned: measure for the report in which cells preferences pay
  preference_gain: true
  # learned: the preference model
  model:
    # Length of the items' and people's vectors
    size: 48
    # Most items with a learned vector of their own
    vocabulary: 8000
    # Latest requests of a person that the encoder reads
    context: 64
    # Passes of the encoder over new requests, in a fit
    passes: 3.0
    # Most steps of the encoder in a fit
    most_steps: 500
    # Step size of AdamW
    learning_rate: 0.007
    # Weight decay of AdamW
    weight_decay: 0.2
    # Share of the encoder's inputs dropped
    dropout: 0.3
    # Units in a head's first layer
    head_width: 64
    # Steps of a head's first fit, and thrice that for people's choices; later fits take a third
    head_steps: 300
    # Pairs of a person and an item scored, per slot's request
    pairs_per_request: 30
    # Also forecast at each request: its item's reuse, and what comes next
    request_heads: true

# For `prefetching`.
prefetch:
  # How long a prefetch takes to arrive; null: as long as a miss.
  lead: null
  # The most origin bytes that prefetching may add.
  overhead: 4%

# Write plans/ for reactive strategies too.
audit: false

# The `mds-*` strategies.
coded:
  # Requests for one item inside this window share one multicast.
  window: 1min
  # fixed: each cell keeps its capacity. shared: the scheme divides their sum.
  storage: fixed
  # Packets that rebuild an item; plans hold whole ones.
  packets: 32
  # The most cells in one cluster.
  cluster_size: 3

# The Poisson network of the `probabilistic` strategy.
probabilistic:
  # Macro stations per disc of radius 250 m; only ratios matter.
  macro_density: 1.0
  # Helpers, the stations that cache, likewise.
  small_station_density: 25.0
  # Users, likewise.
  user_density: 25.0
  # Gain falls with this power.
  path_loss_exponent: 3.7
  # A macro station serves this many users at once.
  macro_antennas: 4
  # A macro station's power.
  macro_power_dbm: 46.0
  # A helper's power.
  small_station_power_dbm: 21.0
  # Added to a macro station's in association.
  macro_bias_db: 0.0
  # Added to a helper's in association.
  small_station_bias_db: 10.0
  # The SINR that a transmission needs.
  sinr_threshold_db: -10.0
  # optimal, lower-bound, high-density, low-density, popular or uniform.
  policy: optimal

# Lin et al.'s stations: `comp`, `d2d` and `cross-tier`.
comp:
  # genetic is the paper's; it takes seconds for every slot.
  solver: fast
  # The genetic algorithm.
  genetic:
    # Placements in each generation.
    population: 100
    # Rounds of breeding.
    generations: 500
  # Cells that serve an edge user together; 1: none do.
  joint_cells: 3
  # Requests from a cell's edge, per request from its core.
  edge_to_core_ratio: 0.8
  # Channel bandwidth.
  bandwidth_mhz: 100.0
  # Linear SINR in a cell's core.
  core_sinr: 9.0
  # Each cell's linear SINR at an edge is drawn between these.
  edge_sinr: [1.0, 3.0]
  # Mbit/s of a fetch from another cache.
  x2_mbps: 35.0
  # Mbit/s of a fetch from the origin.
  backhaul_mbps: 7.5

# Their devices: `d2d` and `cross-tier`.
d2d:
  # For `d2d`: the paper's virtual clusters, or one of its baselines.
  scheme: clustered
  # Storage on each device, or a share of the catalogue's bytes.
  device_cache: 1GB
  # Devices lie within this distance of their station.
  cell_radius_m: 200.0
  # A device joins a cluster under this mean distance.
  cluster_m: 10.0
  # The baselines' longest link; null: the whole cell.
  range_m: null
  # LWCC's groups of devices and items.
  lwcc_groups: 4
  # Linear SINR between two devices.
  sinr: 15.0
  # A device leaves after this long without a request; null: never.
  leave_after: null

# Keyword arguments of your own schemes and strategies: {NAME: {KEY: VALUE}}.
options: {}

# MLflow.
tracking:
  # Mirror each run and update in MLflow.
  enabled: true
  # MLflow's experiment.
  experiment: cellcache
  # The name in the registry; null: cellcache under DVC, else cellcache-FOLDER.
  model: null
