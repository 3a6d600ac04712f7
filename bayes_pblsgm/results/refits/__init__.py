"""MAP refits under other assumptions, which choose the default model and test its robustness."""
