"""The default recipe: a lift, two DeepONets and gates, on spectral modes."""
