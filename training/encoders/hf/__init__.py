"""`hf:NAME`, `hf:NAME@REVISION` and `hf:FOLDER`: models in the formats of Hugging Face."""
