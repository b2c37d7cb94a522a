"""The filters' fused twins, which tests hold equal to them."""
