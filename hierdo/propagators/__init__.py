"""Methods that take one step. They hold no clock, open no file and print nothing."""
