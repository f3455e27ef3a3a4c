import type { AppDispatchOptions } from '../../../types/queue'
import * as is from '../../support/validate'
import { transactionRule } from './transaction-option'

// The options of one job, which `dispatch` takes. A job's definition can give defaults for some of them.

/** The longest delay or backoff, in milliseconds: a hundred years. */
export const MAX_WAIT = 36_500 * 24 * 60 * 60 * 1_000

/** BullMQ's limit. */
const MAX_PRIORITY = 2 ** 21 - 1

const waitRule: is.Rule = {
  takes: 'a number of milliseconds from 0 to a hundred years',
  accepts: (value) => typeof value === 'number' && value >= 0 && value <= MAX_WAIT
}

/** A negative delay is a due time that has passed, as `remindAt - Date.now()` can be. */
const delayRule: is.Rule = {
  takes: 'a number of milliseconds, up to a hundred years',
  accepts: (value) => typeof value === 'number' && Number.isFinite(value) && value <= MAX_WAIT
}

export const idRule = {
  takes: 'a string of 1 to 256 characters',
  accepts: (value) => typeof value === 'string' && /^.{1,256}$/su.test(value),
  describe: (value) => typeof value === 'number' ? `${value} (convert it with String())` : is.describe(value)
} satisfies is.Rule

const backoffTypeRule = is.oneOf('fixed', 'exponential')

const backoffRule: is.Rule = {
  takes: `${waitRule.takes}, or { type: ${backoffTypeRule.takes}, delay }`,
  accepts (value) {
    if (!isRecordOfTwo(value)) return waitRule.accepts(value)
    return backoffTypeRule.accepts(value.type) && waitRule.accepts(value.delay)
  }
}

const debounceRule: is.Rule = {
  takes: `{ key, ms }, with ${idRule.takes} and a number of milliseconds above 0`,
  accepts (value) {
    if (!isRecordOfTwo(value)) return false
    return idRule.accepts(value.key) && value.ms !== 0 && waitRule.accepts(value.ms)
  }
}

const priorityRule: is.Rule = {
  takes: `a whole number from 0 to ${MAX_PRIORITY}`,
  accepts: (value) => isWholeNumber(value) && value >= 0 && value <= MAX_PRIORITY
}

export const dispatchRules: is.Rules<AppDispatchOptions> = {
  always: is.boolean,
  attempts: is.count,
  backoff: backoffRule,
  delay: delayRule,
  id: idRule,
  debounce: debounceRule,
  priority: priorityRule,
  keepResult: is.boolean,
  timeout: is.timeout,
  transaction: transactionRule
}

export function isWholeNumber (value: unknown): value is number {
  return Number.isSafeInteger(value)
}

/** `backoff` and `debounce` have two members each, so a third one is a mistake. */
function isRecordOfTwo (value: unknown): value is Record<string, unknown> {
  return is.isRecord(value) && Object.keys(value).length === 2
}
