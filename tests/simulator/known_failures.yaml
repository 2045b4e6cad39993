# Checks that the product is known to fail. Such a run is counted, and does not fail tests/sim.
# Whoever removes the cause removes its entry here; its scenario in scenarios.yaml must then pass.
#
# CHECK:
#   scenario: its name in scenarios.yaml
#   cause: one sentence
