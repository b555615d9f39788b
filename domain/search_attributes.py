"""What workflows can be listed by, in Temporal's web UI and CLI."""

GROUP, STAGE, OUTCOME, REASON_CODE, HEADER = "GroupID", "Stage", "Outcome", "ReasonCode", "MigrationHeader"
FAILED_STEP, SUPPLIER = "FailedStep", "Supplier"

TYPES = {
    **dict.fromkeys((GROUP, STAGE, OUTCOME, REASON_CODE, HEADER), "Keyword"),
    **dict.fromkeys((FAILED_STEP, SUPPLIER), "KeywordList"),
}
