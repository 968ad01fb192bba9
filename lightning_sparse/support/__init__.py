"""Small tools that know nothing of sparsity, and what we rely on in torch and Lightning beyond their public names."""
