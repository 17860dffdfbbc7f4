"""`torchalqc export`: a checkpoint's frozen policy as ONNX or as C."""
