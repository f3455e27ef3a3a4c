import createError from '@fastify/error'

export const UnknownJob = createError<[string, string]>(
  'FST_DEFER_UNKNOWN_JOB',
  "Unknown job %s. Check the spelling, or add it to the option 'jobs', which has: %s."
)

export const InvalidPayload = createError<[string, string, string]>(
  'FST_DEFER_INVALID_PAYLOAD',
  'The %s of job %s cannot be carried as JSON: %s. Pass plain data, such as an id.',
  500,
  TypeError
)

export const PayloadTooLarge = createError<[string, string, number, number]>(
  'FST_DEFER_PAYLOAD_TOO_LARGE',
  'The %s of job %s has %d bytes, and the limit is %d. Pass a reference to the data, or raise maxPayloadBytes.'
)

/** Clients see this message, so the reason goes in `cause`. */
export const QueueUnavailable = createError(
  'FST_DEFER_QUEUE_UNAVAILABLE',
  'The job queue is unavailable. Try again shortly.',
  503
)

export const UnknownFormat = createError<[string, number]>(
  'FST_DEFER_UNKNOWN_FORMAT',
  'The stored job has format version %s, and this worker reads up to %d. ' +
  'Upgrade fastify-defer on the worker, then retry the job.'
)

export const ForeignJob = createError(
  'FST_DEFER_UNKNOWN_FORMAT',
  'The stored job has no format version, so another BullMQ client has added it. ' +
  'Have that client store { v: 1, payload } as the data, or give it a queue of its own.'
)

export const SecondQueue = createError(
  'FST_DEFER_INVALID_OPTION',
  'fastify-defer/queue is already registered in this scope, and a scope has one queue. ' +
  'Put all the jobs into one registration, or register the second in a scope of its own, without fastify-plugin.'
)

export const WrongDatabase = createError(
  'FST_DEFER_INVALID_ARGUMENT',
  "The option 'transaction' leads to another database than the option 'connection', so no worker would see the job. " +
  'Point both at the same one.'
)

export const MissingPeer = createError<[string, string, string, string]>(
  'FST_DEFER_MISSING_PEER',
  "The option 'connection' needs the package %s, from version %s on, but %s. Install it with: npm install %s"
)

export const UnsupportedBullMq = createError<[string]>(
  'FST_DEFER_UNSUPPORTED_BULLMQ',
  'This version of BullMQ lacks %s, which fastify-defer relies on. ' +
  'Upgrade fastify-defer, or go back to an earlier BullMQ.'
)

/** A job's record is recognised by how this message begins, so its first sentence has to stay. */
export const Crashed = createError<[number]>(
  'FST_DEFER_WORKER_CRASHED',
  'The worker died or lost its lock in this job %d times, which has used up its attempts. ' +
  'Find out whether the job itself ends the process. If it blocks the event loop, raise workerOptions.lockDuration.'
)

export const TooManyWaiting = createError<[number]>(
  'FST_DEFER_DROPPED',
  'A job was dropped because %d jobs are waiting in this process. ' +
  'Raise maxWaiting, or store the jobs with the option connection.',
  503
)

export const NoQueue = createError(
  'FST_DEFER_NO_SCOPE',
  'dispatch() was called in a request or command that has no queue. ' +
  'Register fastify-defer/queue in its scope, and use app.runWithDefer() in place of the bare runWithDefer().'
)
