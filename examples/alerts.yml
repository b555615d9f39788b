# Prometheus rules for the gauges of docs/operations.md. A party's workers each offer the same figures, hence `max`.
groups:
  - name: smets1
    rules:
      - alert: Smets1PartyIsSilent
        expr: time() - max by (party) (max_over_time(smets1_health_read_at_seconds[1d])) > 180
        labels: {severity: page}
        annotations:
          summary: "No worker of the {{ $labels.party }} has read its records for three minutes. Run smets1 doctor."
      - alert: Smets1SeriousIncident
        expr: max by (category) (smets1_open_incidents{category=~"1|2"}) > 0
        for: 2m
        labels: {severity: page}
        annotations:
          summary: "An Incident of category {{ $labels.category }} is open. Run smets1 status."
      - alert: Smets1ManyHomesRollBack
        expr: >-
          sum by (group) (increase(smets1_outcomes{outcome="rolled-back"}[1h]))
          / (sum by (group) (increase(smets1_outcomes[1h])) > 50) > 0.1
        labels: {severity: page}
        annotations:
          summary: "Over a tenth of group {{ $labels.group }} has rolled back this hour. Consider smets1 pause."
      - alert: Smets1HomesAreStuck
        expr: max(smets1_homes{state="stuck"}) > 0
        for: 15m
        labels: {severity: ticket}
        annotations:
          summary: "Homes are stranded or part-commissioned. Run smets1 recover --dry-run."
      - alert: Smets1DayIsBehind
        expr: max(smets1_oldest_wait_seconds{state="due"}) > 20 * 3600
        labels: {severity: ticket}
        annotations:
          summary: "Homes have not begun, 20 hours into their day."
      - alert: Smets1HomeOutlastsEveryWindow
        expr: max(smets1_oldest_wait_seconds{state="running"}) > 10 * 86400
        labels: {severity: ticket}
        annotations:
          summary: "A home has been under way for ten days, and the longest WAN test is eight."
      - alert: Smets1KeysStayPending
        expr: min_over_time(max by (party) (smets1_keys_pending)[6h:5m]) > 20
        labels: {severity: ticket}
        annotations:
          summary: "For six hours, over 20 homes have had a key that their device has not confirmed."
      - alert: Smets1KeysAreOverdue
        expr: max by (party) (smets1_keys_to_renew{overdue="true"}) > 0
        labels: {severity: ticket}
        annotations:
          summary: "Devices have the SMSO's keys after seven days (TMAD 3.14A). Run smets1 report overdue-keys."
