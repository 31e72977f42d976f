"""The numerical methods that fit a kernel or a set of camera poses to a grey image. The estimators call them."""
