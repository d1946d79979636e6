"""The nn.Modules, and how they read batches and run models."""
