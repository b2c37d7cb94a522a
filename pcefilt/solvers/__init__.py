"""A model at work: code generation, Galerkin projection, time stepping and events."""
