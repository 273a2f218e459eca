import {all, del, post} from '../lib/api.js';
import {ask, confirm, reveal} from '../lib/dialog.js';
import {h} from '../lib/dom.js';
import {input, select} from '../lib/fields.js';
import {badge, choices, named} from '../lib/format.js';
import {grid} from '../lib/grid.js';
import {button, heading} from '../lib/parts.js';
import {admin, may, me} from '../lib/session.js';

const roles = {viewer: ['Viewer'], manager: ['Manager', 'busy'], admin: ['Admin', 'warn']};

const show = name => ({secret}) => reveal(`One-time password of ${name}`, secret, 'It must be changed at the first login.');

const add = async () => ask({
  title: 'Add a user',
  fields: [
    input('name', 'Name', {required: true}),
    select('role', 'Role', choices(roles).filter(([role]) => admin || role !== 'admin'),
      {hint: 'A viewer sees what is the owner’s, and a manager may change it.'}),
    admin && select('ownerId', 'Owner', named(await all('/owners', {sort: 'name'})), {none: 'None: for an admin'}),
  ],
  submit: 'Add',
  run: values => post('/users', values).then(show(values.name)),
});

const ends = () => 'This ends the user’s sessions and API tokens.';
const reset = u => confirm(`Reset the password of ${u.name}`, 'Reset', () => post(`/users/${u.id}/reset`).then(show(u.name)), null, ends);
const remove = u => confirm(`Delete ${u.name}`, 'Delete', () => del(`/users/${u.id}`), 'Deleted', ends);

export const users = () => [
  heading({title: 'Users', about: 'Who may log in.', actions: may.change && button('Add user', add, 'primary')}),
  grid({
    path: '/users',
    columns: [
      {label: 'User', sort: 'name', cell: u => [u.name, u.mustChange && h('small', null, 'Has a one-time password')]},
      {label: 'Role', sort: 'role', cell: u => badge(roles, u.role)},
      admin && {label: 'Owner', cell: u => u.ownerName},
    ],
    actions: may.change && (u => u.id !== me.id &&
      [button('Reset password', () => reset(u), 'quiet'), button('Delete', () => remove(u), 'quiet danger')]),
  }),
];
