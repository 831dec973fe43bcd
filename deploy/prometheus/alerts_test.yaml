# promtool test rules alerts_test.yaml
#
# In each test, the job `bad` must fire. The others come close, and must not.
rule_files: [alerts.yaml]
tests:
  - name: down
    interval: 1m
    input_series:
      - { series: 'ringcache_ready{job="bad",instance="a"}', values: 1 1 stale }
      - { series: 'ringcache_ready{job="scaled-down",instance="a"}', values: 1x5 }
      - { series: 'ringcache_ready{job="scaled-down",instance="b"}', values: 1 1 stale }
    alert_rule_test:
      - eval_time: 4m
        alertname: RingcacheDown
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations: { summary: "No node of bad can be scraped. Check that they run, and the scrape's password." }
  - name: no leader
    interval: 1m
    input_series:
      - { series: 'ringcache_raft_has_leader{job="bad",instance="a"}', values: 1 0x5 }
      - { series: 'ringcache_raft_has_leader{job="one-cut-off",instance="a"}', values: 0x5 }
      - { series: 'ringcache_raft_has_leader{job="one-cut-off",instance="b"}', values: 1x5 }
      - { series: 'ringcache_raft_has_leader{job="electing",instance="a"}', values: 1 1 1 0 1 }
    alert_rule_test:
      - eval_time: 3m
        alertname: RingcacheNoLeader
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations: { summary: bad has no Raft leader. Start a majority of its voters. }
  - name: unavailable slots and missing copies
    interval: 1m
    input_series:
      - { series: 'ringcache_cluster_unavailable_slots{job="bad"}', values: 70x9 }
      - { series: 'ringcache_cluster_unavailable_slots{job="healing"}', values: 0x5 70 0 }
      - { series: 'ringcache_cluster_underreplicated_slots{job="bad"}', values: 900x9 }
      - { series: 'ringcache_cluster_underreplicated_slots{job="healing"}', values: 0 0 0 900 600 300 100 0 }
    alert_rule_test:
      - eval_time: 6m
        alertname: RingcacheSlotsUnavailable
        exp_alerts:
          - exp_labels: { job: bad, severity: critical }
            exp_annotations: { summary: 70 slots of bad have no primary. Start the nodes that are down. }
      - eval_time: 6m
        alertname: RingcacheMissingCopies
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: 900 slots of bad are short of a copy. Run cachectl check. }
  - name: a node's own trouble
    interval: 1m
    input_series:
      - { series: 'ringcache_ready{job="bad",instance="a"}', values: 0x12 }
      - { series: 'ringcache_ready{job="restarting",instance="b"}', values: 1x8 0x3 }
      - { series: 'ringcache_disk_failing{job="bad",instance="a"}', values: 1x12 }
      - { series: 'ringcache_disk_failing{job="mended",instance="b"}', values: 1x8 0x3 }
    alert_rule_test:
      - eval_time: 11m
        alertname: RingcacheNodeNotReady
        exp_alerts:
          - exp_labels: { job: bad, instance: a, severity: warning }
            exp_annotations: { summary: a is not ready. Its /readyz says why. }
      - eval_time: 11m
        alertname: RingcacheDiskFailing
        exp_alerts:
          - exp_labels: { job: bad, instance: a, severity: warning }
            exp_annotations: { summary: a cannot write to its disk. Free some space. }
  - name: low hit ratio
    interval: 1m
    input_series:
      - { series: 'ringcache_hits_total{job="bad"}', values: 0+1000x30 }
      - { series: 'ringcache_misses_total{job="bad"}', values: 0+3000x30 }
      - { series: 'ringcache_hits_total{job="fair"}', values: 0+3000x30 }
      - { series: 'ringcache_misses_total{job="fair"}', values: 0+2000x30 }
      - { series: 'ringcache_hits_total{job="idle"}', values: 0x30 }
      - { series: 'ringcache_misses_total{job="idle"}', values: 0+60x30 }
    alert_rule_test:
      - eval_time: 25m
        alertname: RingcacheLowHitRatio
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: bad hits 25% of reads. Run cachectl policy. }
  - name: high latency
    interval: 1m
    input_series:
      - { series: 'ringcache_request_duration_seconds_bucket{job="bad",instance="a",le="0.01"}', values: 0+980x20 }
      - { series: 'ringcache_request_duration_seconds_bucket{job="bad",instance="a",le="0.02"}', values: 0+1000x20 }
      - { series: 'ringcache_request_duration_seconds_bucket{job="bad",instance="a",le="+Inf"}', values: 0+1000x20 }
      - { series: 'ringcache_request_duration_seconds_count{job="bad",instance="a"}', values: 0+1000x20 }
      - { series: 'ringcache_request_duration_seconds_bucket{job="fair",instance="b",le="0.01"}', values: 0+995x20 }
      - { series: 'ringcache_request_duration_seconds_bucket{job="fair",instance="b",le="+Inf"}', values: 0+1000x20 }
      - { series: 'ringcache_request_duration_seconds_count{job="fair",instance="b"}', values: 0+1000x20 }
      - { series: 'ringcache_request_duration_seconds_bucket{job="idle",instance="c",le="0.02"}', values: 0+1x20 }
      - { series: 'ringcache_request_duration_seconds_bucket{job="idle",instance="c",le="+Inf"}', values: 0+1x20 }
      - { series: 'ringcache_request_duration_seconds_count{job="idle",instance="c"}', values: 0+1x20 }
    alert_rule_test:
      - eval_time: 16m
        alertname: RingcacheHighLatency
        exp_alerts:
          - exp_labels: { job: bad, instance: a, severity: warning }
            exp_annotations: { summary: a has a p99 of 15ms. See SLOWLOG GET. }
  - name: eviction storm
    interval: 1m
    input_series:
      - { series: 'ringcache_evictions_total{job="bad"}', values: 0+120000x15 }
      - { series: 'ringcache_keys{job="bad",role="primary"}', values: 1000000x15 }
      - { series: 'ringcache_evictions_total{job="large"}', values: 0+120000x15 }
      - { series: 'ringcache_keys{job="large",role="primary"}', values: 2000000x15 }
      - { series: 'ringcache_evictions_total{job="tiny"}', values: 0+600x15 }
      - { series: 'ringcache_keys{job="tiny",role="primary"}', values: 100x15 }
    alert_rule_test:
      - eval_time: 12m
        alertname: RingcacheEvictionStorm
        exp_alerts:
          - exp_labels: { job: bad, severity: warning }
            exp_annotations: { summary: bad evicts 2k keys a second. Run cachectl analyze. }
