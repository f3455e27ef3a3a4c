export const SCHEMA = 'bullmq'

/** The errors which say that the schema, a table or a function is not there. */
export const MISSING_SCHEMA_CODES: ReadonlySet<string | undefined> = new Set(['3F000', '42P01', '42883'])

/** An SQL expression that tells one database from another that also has the schema. It reads no table. */
export const IDENTITY = `current_database() || '${SCHEMA}.job'::regclass::oid`
