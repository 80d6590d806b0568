"""First- and second-order models from step tests and operating records."""
