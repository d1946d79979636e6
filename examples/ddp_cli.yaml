seed_everything: 0
trainer:
  accelerator: cpu
  devices: 2
  strategy: ddp
  max_epochs: 30
  log_every_n_steps: 1
  callbacks:
    - class_path: torch_p2e.callbacks.CrossConformal
      init_args:
        n_folds: 3
        alpha: 0.1
        prefix: cross
    - class_path: torch_p2e.callbacks.ConformalAggregation
      init_args:
        calibration_loader: calibration_dataloader # a method of the datamodule
        prefix: split
        conformal:
          class_path: torch_p2e.ConformalRegressor
          init_args:
            alpha: 0.1
            score:
              class_path: torch_p2e.scores.AbsoluteResidual
