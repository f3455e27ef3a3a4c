import { randomUUID } from 'node:crypto'
import type { AppDispatchOptions, Backoff, Debounce } from '../../../types/queue'
import { InvalidArgument } from '../../support/errors'
import { checkArgument, checkOptions, string } from '../../support/validate'
import { definitionOf, type Definitions } from './definitions'
import { toJson } from './json'
import { dispatchRules } from './options'

const DEFAULT_BACKOFF: Backoff = { type: 'exponential', delay: 1_000 }

/** PostgreSQL stores the number of attempts as an `integer`. */
const MAX_ATTEMPTS = 2 ** 31 - 1

/** A dispatched job, checked and with its payload copied. */
export interface Job {
  readonly id: string
  readonly name: string
  /** Missing if the job has no payload. */
  readonly json: string | undefined
  /** As they were given to `dispatch`, without any defaults. */
  readonly options: AppDispatchOptions
  /** On the clock of `Date.now()`. */
  readonly dispatchedAt: number
  readonly attempts: number
  readonly backoff: Backoff
  readonly delay: number
  readonly priority: number
  /** Its key includes the job's name, so that jobs with different names never replace each other. */
  readonly debounce: Debounce | undefined
  /** Missing unless the result is to be kept. */
  readonly maxResultBytes: number | undefined
}

/** Checks the arguments of `dispatch`, and fills in the defaults. Times are rounded up to whole milliseconds. */
export function createJob (
  definitions: Definitions,
  maxBytes: number,
  name: string,
  payload: unknown,
  given: AppDispatchOptions | undefined
): Job {
  checkArgument('The name in dispatch()', name, string)
  const definition = definitionOf(definitions, name)
  const options = checkOptions('dispatch()', given, dispatchRules, InvalidArgument)
  // The definition gives the defaults, and the call overrides them.
  const settings = Object.assign({}, definition, options)
  const { id = randomUUID(), attempts = 3, backoff, delay = 0, priority = 0, debounce, keepResult } = settings
  return {
    id,
    name,
    json: toJson('payload', name, payload, maxBytes),
    options,
    dispatchedAt: Date.now(),
    attempts: Math.min(attempts, MAX_ATTEMPTS),
    backoff: backoff === undefined ? DEFAULT_BACKOFF : toBackoff(backoff),
    // A negative delay has passed already, and so comes out as 0.
    delay: Math.ceil(Math.max(delay, debounce?.ms ?? 0)),
    priority,
    debounce: debounce && toDebounce(name, debounce),
    // The limit is stored with the job, and JSON has no Infinity.
    maxResultBytes: keepResult === true ? Math.min(maxBytes, Number.MAX_SAFE_INTEGER) : undefined
  }
}

function toBackoff (backoff: number | Backoff): Backoff {
  if (typeof backoff === 'number') return { type: 'fixed', delay: Math.ceil(backoff) }
  return { type: backoff.type, delay: Math.ceil(backoff.delay) }
}

function toDebounce (name: string, { key, ms }: Debounce): Debounce {
  return { key: JSON.stringify([name, key]), ms: Math.ceil(ms) }
}
