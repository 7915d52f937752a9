"""Arrays, compilation, random numbers, threads and cancellation: what every model builds on."""
