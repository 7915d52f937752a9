import cpm_dask as cpm

try:
    cpm.models.Horseshoe({"dose": [1, 2, None, 4], "y": [3, 1, 4, 1]})
except cpm.InputError as error:
    print(error)  # Row 2, column "dose": the value is missing. Fill it in, or drop the row.
