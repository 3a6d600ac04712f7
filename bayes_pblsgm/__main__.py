from bayes_pblsgm.cli import run

if __name__ == "__main__":  # Dask's worker processes import this module too.
    run()
