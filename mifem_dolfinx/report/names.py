"""The names of the files in an output folder, besides the checkpoint."""

RESULT, FIELDS, REPORT = "result.json", "fields.vtu", "report.html"
MESH, COEFFICIENT, PROBLEM = "report-mesh.vtu", "report-coefficient.vtu", "report-problem.json"
