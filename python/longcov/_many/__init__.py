"""Many fits at once: of responses, of data sets, and of resamples."""
