"""Any number of users and carriers. docs/duality.md derives the formulas.

Channels have the axes (carrier, user, row, column) and unit noise. Rows are the user's own antennas
and columns the base station's, in both directions. Rates are in nats.
"""
