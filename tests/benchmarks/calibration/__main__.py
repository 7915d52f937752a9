from tests.benchmarks.calibration.tables import main

if __name__ == "__main__":
    main()
