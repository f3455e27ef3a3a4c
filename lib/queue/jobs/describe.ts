import type { WorkDescription } from '../../add-on'
import type { Job } from './job'
import { fromJson } from './json'

interface AttemptDetails {
  readonly id: string
  readonly name: string
  readonly payload: unknown
  /** 0 if no attempt has begun. */
  readonly attempt: number
}

/**
 * What a report says of an attempt. The log gets the job's name, its id and `logFields`, and `onError` the details.
 * The details and their payload are not enumerable, so that a payload gets into no log by accident.
 */
export function describeAttempt ({ id, name, payload, attempt }: AttemptDetails, logFields?: object): WorkDescription {
  const details = { id, name, attempt }
  Object.defineProperty(details, 'payload', { value: payload })

  const description = { ...logFields, job: name, jobId: id }
  Object.defineProperty(description, 'details', { value: details })
  return description
}

/** What a report says of a job that this process has dispatched, after `attempt` attempts. */
export function describeJob ({ id, name, json }: Job, attempt = 0, logFields?: object): WorkDescription {
  return describeAttempt({ id, name, payload: fromJson(json), attempt }, { callback: name, ...logFields })
}
