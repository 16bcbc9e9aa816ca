"""The public API: thin calls that unwrap a `Design` and hand it to a driver."""
