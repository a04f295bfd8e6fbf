"""Still images, and a folder of them as a stack."""
