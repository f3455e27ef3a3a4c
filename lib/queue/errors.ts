import createError from '@fastify/error'

export const UnknownJob = createError<[string, string]>(
  'FST_DEFER_UNKNOWN_JOB',
  "Unknown job %s. Check the spelling, or add it to the option 'jobs', which has: %s."
)

export const InvalidPayload = createError<[string, string]>(
  'FST_DEFER_INVALID_PAYLOAD',
  'The payload of job %s cannot be carried as JSON: %s. Pass plain data, such as an id.',
  500,
  TypeError
)

export const PayloadTooLarge = createError<[string, number, number]>(
  'FST_DEFER_PAYLOAD_TOO_LARGE',
  'The payload of job %s has %d bytes, and the limit is %d. Pass a reference to the data, or raise maxPayloadBytes.'
)

/** Clients see this message, so the reason goes in `cause`. */
export const QueueUnavailable = createError(
  'FST_DEFER_QUEUE_UNAVAILABLE',
  'The job queue is unavailable. Try again shortly.',
  503
)

export const UnknownFormat = createError<[string, number]>(
  'FST_DEFER_UNKNOWN_FORMAT',
  'The stored job has format version %s, and this worker reads up to %d. Upgrade fastify-defer on the worker, then retry the job.'
)

export const MissingPeer = createError<[string]>(
  'FST_DEFER_MISSING_PEER',
  "The option 'connection' needs the package %s. Install it with: npm install bullmq ioredis"
)
