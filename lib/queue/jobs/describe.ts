import type { WorkDescription } from '../../add-on'
import { fromJson } from './json'
import type { Job } from './job'

/** What a report says of a job. `more` is for the log, and the payload only for an `onError` that asks for it. */
export function labelOf (name: string, id: string, payload: unknown, attempt: number, more?: object): WorkDescription {
  const details = Object.defineProperty({ id, name, attempt }, 'payload', { value: payload })
  return Object.defineProperty({ ...more, job: name, jobId: id }, 'details', { value: details })
}

export function labelOfJob ({ name, id, json }: Job, attempt: number, more?: object): WorkDescription {
  return labelOf(name, id, fromJson(json), attempt, { callback: name, ...more })
}
