"""The joint model. `state` holds a fit, the modules beside it compute from that, and `fit` joins them."""
