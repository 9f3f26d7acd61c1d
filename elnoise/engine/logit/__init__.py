"""What ``fit_aipw`` adds to the engine: the rates, the shares and their tests."""
