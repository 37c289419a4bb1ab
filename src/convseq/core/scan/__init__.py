"""Finding the events of fixed chains, at their own pace or as replay."""
