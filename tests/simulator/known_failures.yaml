# Checks that the product is known to fail. Such a run is counted, and does not fail tests/sim.
# Whoever removes the cause removes its entry here; its scenario in scenarios.yaml must then pass.

stalled-by-writebehind-mount-cut-from-chunkservers:
  scenario: a write-behind mount that is cut off from the chunkservers
  cause: a write-behind mount that reaches the master and no chunkserver keeps its leases for ever
