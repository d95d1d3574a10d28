"""The daemon: `sense` observes, `model` remembers, `mechanisms` propose, and `act` advises."""
