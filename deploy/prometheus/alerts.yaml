# Each cluster is one job. docs/operations.md says what to do about each alert.
groups:
  - name: ringcache
    rules:
      # The other rules need a node that answers.
      - alert: RingcacheDown
        expr: max by (job) (max_over_time(ringcache_ready[1h])) unless on (job) ringcache_ready
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: "No node of {{ $labels.job }} can be scraped. Check that they run, and the scrape's password."
      - alert: RingcacheNoLeader
        expr: max by (job) (ringcache_raft_has_leader) == 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.job }} has no Raft leader. Start a majority of its voters."
      - alert: RingcacheSlotsUnavailable
        expr: max by (job) (ringcache_cluster_unavailable_slots) > 0
        for: 30s
        labels: { severity: critical }
        annotations:
          summary: "{{ $value }} slots of {{ $labels.job }} have no primary. Start the nodes that are down."
      - alert: RingcacheMissingCopies
        expr: max by (job) (ringcache_cluster_underreplicated_slots) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} slots of {{ $labels.job }} are short of a copy. Run cachectl check."
      - alert: RingcacheNodeNotReady
        expr: ringcache_ready == 0
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is not ready. Its /readyz says why."
      - alert: RingcacheLowHitRatio
        expr: |
          sum by (job) (rate(ringcache_hits_total[10m]))
            / (sum by (job) (rate(ringcache_hits_total[10m]) + rate(ringcache_misses_total[10m])) > 10)
            < 0.5
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} hits {{ $value | humanizePercentage }} of reads. Run cachectl policy."
      - alert: RingcacheHighLatency
        expr: |
          histogram_quantile(0.99, sum by (job, instance, le) (rate(ringcache_request_duration_seconds_bucket[5m]))) > 0.01
            and sum by (job, instance) (rate(ringcache_request_duration_seconds_count[5m])) > 10
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} has a p99 of {{ $value | humanizeDuration }}. See SLOWLOG GET."
      # At this rate, every key is replaced within ten minutes.
      - alert: RingcacheEvictionStorm
        expr: |
          (sum by (job) (rate(ringcache_evictions_total[5m])) > 100)
            > sum by (job) (ringcache_keys{role="primary"}) / 600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.job }} evicts {{ $value | humanize }} keys a second. Run cachectl analyze."
      - alert: RingcacheDiskFailing
        expr: ringcache_disk_failing == 1
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk. Free some space."
