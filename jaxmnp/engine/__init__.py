"""The likelihood engine, which joins a model, a simulator and data."""
