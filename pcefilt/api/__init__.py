"""The entry points that users call. Each checks its arguments, and hands the work to the packages below."""
